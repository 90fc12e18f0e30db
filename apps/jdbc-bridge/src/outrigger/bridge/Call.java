package outrigger.bridge;

import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.sql.SQLWarning;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.concurrent.atomic.AtomicReference;

/** One request while it runs: its reply so far, and the means to cancel it. */
final class Call {
  interface Step {
    void run() throws SQLException;
  }

  private enum Commit { REVOCABLE, REVOKED, POSSIBLE }

  private static final int MAX_WARNINGS = 100;
  // A driver or server ignores a cancel that comes just before the statement does.
  private static final long CANCEL_AGAIN_MS = 100;

  final Request request;
  final Map<String, Object> reply = new LinkedHashMap<>();
  final RowSender rows;
  final List<String> keys = new ArrayList<>();
  /** One for each finished parameter set. */
  final List<Long> counts = new ArrayList<>();
  boolean leftUnusable;
  Object unreadableColumn;
  private final AtomicReference<Commit> commit;
  private final List<Object> warnings = new ArrayList<>();
  private volatile Statement statement;
  private volatile boolean cancelled;
  private boolean settled;

  Call(Request request, Pipe pipe) {
    this.request = request;
    this.rows = new RowSender(this, pipe);
    commit = new AtomicReference<>(request.flag("revocable") ? Commit.REVOCABLE : Commit.POSSIBLE);
  }

  /** Names the statement that a cancel is to stop. */
  <S extends Statement> S running(S next) throws SQLException {
    statement = next;
    checkCancelled();
    return next;
  }

  /** Notes when the work has committed, since reading its rows can still fail or be cancelled. */
  boolean execute(PreparedStatement next, Session session) throws SQLException {
    boolean hasRows = running(next).execute();
    if (!session.inTransaction()) reply.put("committed", true);
    return hasRows;
  }

  void checkCancelled() throws SQLException {
    if (cancelled) throw new SQLException("The statement was cancelled.", "57014");
  }

  boolean isCancelled() {
    return cancelled;
  }

  void beforeCommit() throws SQLException {
    checkCancelled();
    // If it has just been revoked, it has been cancelled too.
    if (!commit.compareAndSet(Commit.REVOCABLE, Commit.POSSIBLE)) checkCancelled();
  }

  /** After `markCancelled`: true if nothing of the call has committed, and now nothing will. */
  boolean revoke() {
    return commit.compareAndSet(Commit.REVOCABLE, Commit.REVOKED);
  }

  /** False if it had been cancelled already. */
  boolean markCancelled() {
    if (cancelled) return false;
    cancelled = true;
    rows.allowMore();
    return true;
  }

  synchronized void interruptUntilSettled(Canceller canceller) {
    try {
      for (; !settled; wait(CANCEL_AGAIN_MS)) interrupt(canceller);
    } catch (InterruptedException unexpected) {
      // The sidecar closes a connection whose cancel is not confirmed.
    }
  }

  synchronized void interrupt(Canceller canceller) {
    try {
      if (!settled) canceller.cancel(statement);
    } catch (SQLException | RuntimeException refused) {
      // The statement has just ended, or the driver cannot cancel.
    }
  }

  /** Waits for a cancel that is on its way and stops further ones, so that none can hit what follows. */
  synchronized void settle() {
    settled = true;
    notifyAll();
  }

  /** Settles, then tidies up. A failure there ends the connection, and does not change the call's outcome. */
  void settle(Step cleanUp) {
    settle();
    try {
      cleanUp.run();
    } catch (SQLException failed) {
      leftUnusable = true;
    }
  }

  void warn(SQLWarning first) throws SQLException {
    for (SQLWarning next = first; next != null; next = next.getNextWarning()) {
      if (Vendor.saysUnreplicated(next)) reply.put("unreplicated", true);
      else if (warnings.size() < MAX_WARNINGS) warnings.add(Failure.link(next));
    }
  }

  /** A commit's wait for a synchronous standby was cut short, which the driver takes for a success. */
  boolean isUnreplicated() {
    return reply.containsKey("unreplicated");
  }

  void takeWarnings(Statement finished) throws SQLException {
    warn(finished.getWarnings());
    finished.clearWarnings();
  }

  void takeWarnings(Connection connection) throws SQLException {
    warn(connection.getWarnings());
    connection.clearWarnings();
  }

  void fail(Map<String, Object> failure) {
    failure.put("cancelled", cancelled);
    if (unreadableColumn != null) failure.put("column", unreadableColumn);
    reply.put("failure", failure);
    rows.dropUnfinished();
  }

  void sendReply() {
    reply.put("type", "reply");
    if (!keys.isEmpty()) reply.put("keys", keys);
    if (!warnings.isEmpty()) reply.put("warnings", warnings);
    rows.sendWith(reply);
  }
}
