package outrigger.bridge;

import java.sql.Connection;
import java.sql.SQLException;
import java.sql.SQLFeatureNotSupportedException;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.stream.Collectors;

/** Turns an exception, with its causes and the exceptions chained to it, into part of a reply. */
final class Failure {
  private static final int MAX_LINKS = 16;

  private Failure() {}

  /** `connection` is null once it is lost. */
  static Map<String, Object> describe(Throwable thrown, Connection connection) {
    List<Throwable> chain = new ArrayList<>();
    collect(thrown, chain);
    Map<String, Object> failure = new LinkedHashMap<>();
    failure.put("chain", chain.stream().map(Failure::link).collect(Collectors.toList()));
    if (thrown instanceof Refusal) failure.put("code", ((Refusal) thrown).code);
    else if (thrown instanceof SQLFeatureNotSupportedException) failure.put("unsupported", true);
    else Vendor.addErrorFields(thrown, connection, failure);
    failure.put("network", chain.stream().anyMatch(Failure::isNetworkFault));
    return failure;
  }

  static Map<String, Object> link(Throwable thrown) {
    Map<String, Object> link = new LinkedHashMap<>();
    boolean plain = thrown instanceof SQLException && thrown.getMessage() != null;
    link.put("message", plain ? thrown.getMessage() : thrown.toString());
    if (thrown instanceof SQLException) {
      SQLException error = (SQLException) thrown;
      if (error.getSQLState() != null) link.put("sqlState", error.getSQLState());
      if (error.getErrorCode() != 0) link.put("vendorCode", error.getErrorCode());
    }
    return link;
  }

  private static void collect(Throwable thrown, List<Throwable> chain) {
    if (thrown == null || chain.size() == MAX_LINKS || chain.contains(thrown)) return;
    chain.add(thrown);
    if (thrown instanceof SQLException) collect(((SQLException) thrown).getNextException(), chain);
    collect(thrown.getCause(), chain);
  }

  private static boolean isNetworkFault(Throwable thrown) {
    return thrown instanceof java.net.SocketException
        || thrown instanceof java.net.UnknownHostException
        || thrown instanceof java.io.InterruptedIOException
        || thrown instanceof java.io.EOFException;
  }
}
