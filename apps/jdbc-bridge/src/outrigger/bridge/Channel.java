package outrigger.bridge;

import java.sql.SQLException;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.LinkedBlockingQueue;
import java.util.concurrent.TimeUnit;

/** The thread of one connection. It runs requests in order, and gives each exactly one reply. */
final class Channel {
  // JDBC has no notice of a connection that dies while idle, so it has to be asked.
  private static final long IDLE_CHECK_MS = 3000;
  // Checked before use after this long, a dead connection is found before a write is sent on it.
  private static final long TRUSTED_NANOS = TimeUnit.MILLISECONDS.toNanos(500);

  /** When one connection to this server is lost, the others are in doubt. */
  private static volatile long lastLoss = System.nanoTime();

  private final int id;
  private final Pipe pipe;
  private final Runnable onEnd;
  private final BlockingQueue<Call> calls = new LinkedBlockingQueue<>();
  private volatile Session session;
  private volatile boolean ending;
  /** Only the main thread uses this. */
  private Call latest;
  private long lastHeard;

  Channel(int id, Pipe pipe, Runnable onEnd) {
    this.id = id;
    this.pipe = pipe;
    this.onEnd = onEnd;
    Bridge.startThread("connection-" + id, this::work);
  }

  void submit(Request request) {
    latest = new Call(request, pipe);
    calls.add(latest);
  }

  void allowMoreRows() {
    latest.rows.allowMore();
  }

  /** `serial` is the sidecar's number for the request, which may have had its reply by now. */
  void cancel(long serial) {
    Call call = latest;
    if (call.markCancelled() && session != null) {
      Bridge.startThread("cancel-" + id, () -> call.interruptUntilSettled(session.canceller));
    }
    if (call.revoke()) pipe.send(id, Map.of("type", "revoked", "serial", serial));
  }

  /** The sidecar has given the connection up, and waits only for word that this thread has ended. */
  void abort() {
    ending = true;
    // A server may not notice a closed socket until its statement ends.
    Call call = latest;
    if (call.markCancelled() && session != null) {
      Bridge.startThread("cancel-" + id, () -> call.interrupt(session.canceller));
    }
    calls.add(new Call(new Request(id, Map.of(), null), pipe));
    if (session != null) Bridge.startThread("abort-" + id, session::abort);
  }

  private void work() {
    try {
      while (!ending) {
        Call call = calls.poll(IDLE_CHECK_MS, TimeUnit.MILLISECONDS);
        if (ending) break;
        if (call != null) run(call);
        else if (session != null && !stillAlive()) ending = true;
      }
    } catch (InterruptedException unexpected) {
      // The connection is closed below, and the sidecar told.
    } finally {
      if (session != null) session.close();
      onEnd.run();
      pipe.send(id, Map.of("type", "closed"));
    }
  }

  private void run(Call call) {
    String op = call.request.text("op");
    if (op.equals("close")) {
      ending = true;
      return;
    }
    try {
      if (op.equals("open")) {
        session = Session.open(call.request);
        Vendor.addProcessId(session.connection, call.reply);
      } else if (inDoubt() && !stillAlive()) {
        call.reply.put("unsent", true);
        ending = true;
        throw new SQLException("The connection had ended while it was idle", "08003");
      } else {
        session.perform(op, call);
      }
      call.settle();
    } catch (Exception | LinkageError | VirtualMachineError thrown) {
      call.settle();
      ending = ending || session == null || !session.survived(thrown);
      call.fail(Failure.describe(thrown, ending ? null : session.connection));
      call.reply.put("lost", ending);
      if (ending && session != null) lastLoss = System.nanoTime();
    }
    if (!ending) ending = !session.report(call) || call.leftUnusable;
    lastHeard = System.nanoTime();
    call.sendReply();
  }

  private boolean inDoubt() {
    return System.nanoTime() - lastHeard > TRUSTED_NANOS || lastLoss - lastHeard > 0;
  }

  private boolean stillAlive() {
    // In a transaction a check would hold off the server's own idle limits, and a loss leaves no doubt.
    if (session.inTransaction() || !session.checksWhileIdle) return true;
    lastHeard = System.nanoTime();
    return session.isValid();
  }
}
