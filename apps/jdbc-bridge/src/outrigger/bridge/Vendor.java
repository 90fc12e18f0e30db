package outrigger.bridge;

import java.sql.Connection;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.sql.SQLWarning;
import java.util.Map;

/** What some drivers can do beyond JDBC. Each is used where the driver has it. */
final class Vendor {
  private Vendor() {}

  /** pgjdbc: unlike Statement.cancel, this also stops a fetch or a commit. */
  static boolean cancel(Connection connection) throws SQLException {
    if (!Reflection.has(connection, "cancelQuery")) return false;
    Reflection.call(connection, "cancelQuery");
    return true;
  }

  /** pgjdbc: the server's own word, IDLE, OPEN or FAILED. Otherwise null. */
  static String transactionState(Connection connection) throws SQLException {
    if (!Reflection.has(connection, "getTransactionState")) return null;
    String state = String.valueOf(Reflection.call(connection, "getTransactionState"));
    return state.equals("IDLE") || state.equals("OPEN") || state.equals("FAILED") ? state : null;
  }

  /** pgjdbc: the process id in the server's cancel key. */
  static void addProcessId(Connection connection, Map<String, Object> reply) throws SQLException {
    if (!Reflection.has(connection, "getBackendPID")) return;
    reply.put("processId", Reflection.call(connection, "getBackendPID"));
  }

  static void scrub(Connection connection) throws SQLException {
    // Informix: restores the connection's properties, and keeps its statements.
    if (Reflection.has(connection, "scrubConnection")) Reflection.call(connection, "scrubConnection");
    // pgjdbc keeps notifications until someone takes them.
    if (Reflection.has(connection, "getNotifications")) Reflection.call(connection, "getNotifications");
  }

  static String sourceName(ResultSetMetaData columns, int column) throws SQLException {
    // pgjdbc answers getColumnName with the alias.
    if (!Reflection.has(columns, "getBaseColumnName")) return columns.getColumnName(column);
    return (String) Reflection.call(columns, "getBaseColumnName", column);
  }

  /** PostgreSQL only warns when a commit is cancelled while it waits for a synchronous standby. */
  static boolean saysUnreplicated(SQLWarning warning) throws SQLException {
    Object fields = serverFields(warning);
    return fields != null && "SyncRepWaitForLSN".equals(Reflection.call(fields, "getRoutine"));
  }

  private static Object serverFields(Throwable thrown) throws SQLException {
    if (!Reflection.has(thrown, "getServerErrorMessage")) return null;
    return Reflection.call(thrown, "getServerErrorMessage");
  }

  static void addErrorFields(Throwable thrown, Connection connection, Map<String, Object> failure) {
    try {
      if (connection != null && Reflection.has(connection, "getSQLStatementOffset")) {
        failure.put("position", Reflection.call(connection, "getSQLStatementOffset"));
      }
      Object fields = serverFields(thrown);
      if (fields == null) return;
      failure.put("position", Reflection.call(fields, "getPosition"));
      failure.put("constraint", Reflection.call(fields, "getConstraint"));
      failure.put("message", Reflection.call(fields, "getMessage"));
      failure.put("detail", Reflection.call(fields, "getDetail"));
      failure.put("hint", Reflection.call(fields, "getHint"));
    } catch (SQLException unavailable) {
      // The chain says enough.
    }
  }
}
