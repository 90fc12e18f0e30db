package outrigger.bridge;

import java.sql.Connection;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;

/** Stops a connection's running statement, from another thread, in the best way that its driver has. */
final class Canceller {
  interface Connector {
    Connection connect() throws SQLException;
  }

  private final Connection connection;
  private final Connector connector;
  private Statement spare;
  private String cancelSql;

  /** `cancelQuery`, if any, selects the SQL with which another connection stops this one's statement. */
  Canceller(Connection connection, Connector connector, String cancelQuery) throws SQLException {
    this.connection = connection;
    this.connector = connector;
    if (cancelQuery == null) return;
    spare = connection.createStatement();
    try (ResultSet row = spare.executeQuery(cancelQuery)) {
      if (row.next()) cancelSql = row.getString(1);
    }
  }

  /** `running` is null when no statement has started. */
  void cancel(Statement running) throws SQLException {
    if (Vendor.cancel(connection) || running == null) return;
    if (cancelSql == null) {
      running.cancel();
      return;
    }
    try (Connection other = connector.connect()) {
      other.createStatement().execute(cancelSql);
    } catch (SQLException notPermitted) {
      // On HSQLDB this ends the session too. The running statement's own cancel would wait for it to finish.
      spare.cancel();
    }
  }
}
