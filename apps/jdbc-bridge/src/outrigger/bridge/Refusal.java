package outrigger.bridge;

import java.sql.SQLException;

/** The bridge's own objection to a request. The server was not asked. */
final class Refusal extends SQLException {
  private static final long serialVersionUID = 1;

  /** One of Outrigger's error codes. */
  final String code;

  Refusal(String message) {
    this("invalid_request", message);
  }

  Refusal(String code, String message) {
    super(message);
    this.code = code;
  }
}
