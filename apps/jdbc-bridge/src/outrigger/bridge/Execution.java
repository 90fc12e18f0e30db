package outrigger.bridge;

import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.List;

/** Runs one prepared statement for each of a request's parameter sets. */
final class Execution {
  final Session session;
  final Call call;
  final GeneratedKeys keys;
  /** No transaction was open, so each set is to commit. */
  final boolean commits;
  private final PreparedStatement statement;
  private final boolean ownTransaction;
  private final List<String> typeNames;
  private List<ParameterType> described;
  private boolean gaveRows;

  Execution(Session session, Call call, PreparedStatement statement, GeneratedKeys keys) {
    this.session = session;
    this.call = call;
    this.statement = statement;
    this.keys = keys;
    commits = !session.inTransaction();
    ownTransaction = commits && call.request.flag("ownTransaction");
    typeNames = call.request.texts("types");
  }

  void run() throws SQLException {
    Request request = call.request;
    List<?> sets = request.list("sets");
    try {
      if (session.types.setsFetchSize) statement.setFetchSize(RowSender.FIRST_FETCH_ROWS);
      if (request.flag("select")) statement.setMaxRows(request.flag("stops") ? (int) request.number("limit") : 0);
      described = session.parameters.describe(statement, sets.isEmpty() ? sets : (List<?>) sets.get(0));
      // The first sets show whether the statement gives rows, or keys.
      int next = 0;
      while (next < sets.size() && runAlone(sets.get(next++)) == 0 && keys.wanted) continue;
      try (Batch batch = new Batch(this, request.flag("batches") && !gaveRows)) {
        while (next < sets.size()) {
          List<?> part = sets.subList(next, Math.min(sets.size(), next + batch.size()));
          if (!batch.run(part)) for (Object set : part) runAlone(set);
          next += part.size();
        }
      }
    } catch (SQLException | RuntimeException failed) {
      if (commits && session.inTransaction()) session.rollBackAfter(call);
      throw failed;
    }
    if (commits && session.inTransaction()) call.settle(session::leaveTransaction);
  }

  void bind(PreparedStatement target, Object set) throws SQLException {
    session.parameters.bind(target, (List<?>) set, typeNames, described);
  }

  private long runAlone(Object set) throws SQLException {
    if (call.isUnreplicated()) throw new SQLException("The commit before this set was not confirmed.", "57014");
    bind(statement, set);
    if (ownTransaction) session.begin();
    long count;
    List<String> made = List.of();
    if (call.execute(statement, session)) {
      gaveRows = true;
      try (ResultSet result = statement.getResultSet()) {
        count = call.rows.sendAll(result, session.types);
      }
    } else {
      count = Math.max(0, statement.getUpdateCount());
      made = keys.of(statement);
      if (call.request.flag("arbitrary")) count += RoutineInvocation.sendLaterRows(session, call, statement);
    }
    call.takeWarnings(statement);
    if (ownTransaction) {
      session.commit(call);
      call.takeWarnings(session.connection);
    }
    call.keys.addAll(made);
    call.counts.add(count);
    call.rows.markFinished();
    call.reply.remove("committed");
    return count;
  }
}
