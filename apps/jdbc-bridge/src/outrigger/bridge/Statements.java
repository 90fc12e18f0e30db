package outrigger.bridge;

import java.sql.ParameterMetaData;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;

/** Prepares, describes and runs a connection's statements. */
final class Statements {
  private final Session session;
  /** Least recently used first. A statement is taken out while it runs. */
  private final Map<String, PreparedStatement> kept = new LinkedHashMap<>();
  private final long capacity;
  /** The vendor code by which the server says that a statement is out of date, and has not run. */
  private final long staleCode;

  Statements(Session session, Request open) {
    this.session = session;
    capacity = open.number("keptStatements");
    staleCode = open.number("staleCode");
  }

  /**
   * Runs the statement once for each parameter set. Not with executeBatch: drivers disagree on which sets
   * of a failed batch have run, and on its counts and keys.
   */
  void execute(Call call) throws SQLException {
    List<Long> counts = new ArrayList<>();
    call.reply.put("counts", counts);
    String sql = call.request.text("sql");
    boolean keeps = capacity > 0 && call.request.flag("keep");
    PreparedStatement statement = keeps ? kept.remove(sql) : null;
    if (statement != null && !statement.isClosed()) {
      try {
        runSets(call, statement, counts, true);
        return;
      } catch (SQLException failed) {
        // A parameter may have been refused for the type that its column used to have.
        boolean stale = failed instanceof Refusal || failed.getErrorCode() == staleCode;
        if (!stale || !counts.isEmpty()) throw failed;
      }
    }
    statement =
        call.request.flag("keys") && session.connection.getMetaData().supportsGetGeneratedKeys()
            ? session.connection.prepareStatement(sql, Statement.RETURN_GENERATED_KEYS)
            : session.connection.prepareStatement(sql);
    runSets(call, statement, counts, keeps);
  }

  void describe(Call call) throws SQLException {
    try (PreparedStatement statement = session.connection.prepareStatement(call.request.text("sql"))) {
      call.running(statement);
      // Under rawText the types are needed, and a failure to describe them is the statement's own error.
      ParameterMetaData described =
          session.types.rawText ? statement.getParameterMetaData() : Parameters.describe(statement);
      List<Object> params = new ArrayList<>();
      for (int place = 1; described != null && place <= described.getParameterCount(); place++) {
        params.add(
            session.types.describe(described.getParameterType(place), described.getParameterTypeName(place)));
      }
      call.reply.put("params", params);
      if (!call.request.flag("columns")) return;
      ResultSetMetaData columns = statement.getMetaData();
      call.rows.describe(new Shape(columns, session.types).withSources(columns));
    }
  }

  private void runSets(Call call, PreparedStatement statement, List<Long> counts, boolean keeps)
      throws SQLException {
    Request request = call.request;
    // Some drivers fetch rows a few at a time only inside a transaction.
    boolean ownTransaction = request.flag("ownTransaction") && !session.inTransaction();
    try {
      if (session.types.setsFetchSize) statement.setFetchSize(RowSender.FIRST_FETCH_ROWS);
      if (request.flag("select")) statement.setMaxRows((int) request.number("limit"));
      for (Object set : request.list("sets")) {
        session.parameters.bind(statement, (List<?>) set, request.texts("types"));
        if (ownTransaction) session.begin();
        long count = run(call, statement);
        if (ownTransaction) session.commit(call);
        counts.add(count);
        call.rows.markFinished();
        call.reply.remove("committed");
      }
    } catch (SQLException | RuntimeException failed) {
      if (ownTransaction) session.rollBackAfter(call);
      closeQuietly(statement);
      throw failed;
    }
    call.settle(
        () -> {
          if (ownTransaction) session.leaveTransaction();
          if (keeps) keep(request.text("sql"), statement);
          else statement.close();
        });
  }

  private long run(Call call, PreparedStatement statement) throws SQLException {
    long count;
    if (call.execute(statement, session)) {
      try (ResultSet result = statement.getResultSet()) {
        count = call.rows.sendAll(result, session.types);
      }
    } else {
      count = Math.max(0, statement.getUpdateCount());
      if (call.request.flag("keys")) collectKeys(call, statement);
      else if (call.request.flag("arbitrary")) count += RoutineCall.sendLaterRows(session, call, statement);
    }
    call.warn(statement.getWarnings());
    statement.clearWarnings();
    return count;
  }

  static void collectKeys(Call call, Statement statement) {
    try (ResultSet keys = statement.getGeneratedKeys()) {
      while (keys != null && keys.next()) {
        String key = keys.getString(1);
        if (key != null) call.keys.add(key);
      }
    } catch (SQLException unavailable) {
      // The insert has succeeded, and must not be reported as failed for want of its keys.
    }
  }

  private void keep(String sql, PreparedStatement statement) throws SQLException {
    statement.clearParameters();
    kept.put(sql, statement);
    if (kept.size() > capacity) kept.remove(kept.keySet().iterator().next()).close();
  }

  static void closeQuietly(Statement statement) {
    try {
      statement.close();
    } catch (SQLException broken) {
      // The failure that led here says more.
    }
  }
}
