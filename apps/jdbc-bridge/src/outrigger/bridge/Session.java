package outrigger.bridge;

import java.nio.ByteBuffer;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.Driver;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.SQLFeatureNotSupportedException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import java.util.Properties;

/** One JDBC connection and its transaction. Between transactions it is in auto-commit mode. */
final class Session {
  private static final int VALIDATION_SECONDS = 5;

  final Connection connection;
  final Canceller canceller;
  final Types types;
  final Parameters parameters;
  final boolean checksWhileIdle;
  final Savepoints savepoints;
  /** Whether executeBatch gives generated keys, once it has been tried. */
  Boolean batchGivesKeys;
  private final Statements statements;
  private final Cursors cursors = new Cursors(this);
  private final SmartBlobs smartBlobs = new SmartBlobs(this);
  private boolean inTransaction;
  /** What `begin` changed through JDBC, for the end of the transaction to put back. */
  private Integer isolationBefore;
  private boolean madeReadOnly;
  /** A binary parameter that comes in pieces, of which its statement brings the last. */
  private final List<byte[]> staged = new ArrayList<>();

  private Session(Connection connection, Canceller canceller, Request open) {
    this.connection = connection;
    this.canceller = canceller;
    types = new Types(open);
    parameters = new Parameters(connection, types);
    savepoints = new Savepoints(connection);
    statements = new Statements(this, open);
    checksWhileIdle = open.flag("checksWhileIdle");
  }

  static Session open(Request request) throws SQLException {
    Driver driver = driver(request);
    Properties properties = new Properties();
    properties.putAll(request.map("properties"));
    DriverManager.setLoginTimeout((int) request.number("loginTimeoutSeconds"));
    Canceller.Connector connector =
        () -> PamDialogue.during(() -> driver.connect(request.text("url"), properties), properties);
    Connection connection = connector.connect();
    if (connection == null) throw new Refusal("not_found", "No driver takes this URL");
    try {
      connection.setAutoCommit(true);
      Canceller canceller = new Canceller(connection, connector, request.text("cancelQuery"));
      connection.clearWarnings();
      return new Session(connection, canceller, request);
    } catch (SQLException failed) {
      try (connection) {
        throw failed;
      }
    }
  }

  private static Driver driver(Request request) throws SQLException {
    String name = request.text("driverClass");
    try {
      return name == null ? DriverManager.getDriver(request.text("url")) : (Driver) Reflection.create(name);
    } catch (SQLException | ClassCastException missing) {
      throw new Refusal("not_found", name == null ? "No driver takes this URL" : "There is no driver " + name);
    }
  }

  void perform(String op, Call call) throws SQLException {
    switch (op) {
      case "stage":
        stage(call.request);
        break;
      case "execute":
        if (call.request.has("piece")) {
          stage(call.request);
          call.request.setFirstParameter(takeStaged());
        }
        statements.execute(call);
        break;
      case "describe":
        statements.describe(call);
        break;
      case "call":
        RoutineInvocation.run(this, call);
        break;
      case "cursor":
        cursors.perform(call);
        break;
      case "smartBlob":
        smartBlobs.perform(call);
        break;
      case "metadata":
        metadata(call);
        break;
      case "software":
        call.reply.put("software", software());
        break;
      case "validate":
        if (!isValid()) throw new SQLException("The server does not answer", "08006");
        break;
      case "begin":
        begin(call);
        break;
      case "savepoint":
        savepoints.perform(call);
        break;
      case "commit":
        commit(call);
        call.settle(this::leaveTransaction);
        break;
      case "rollback":
        rollback();
        break;
      case "reset":
        reset(call);
        break;
      default:
        throw new Refusal("internal", "The JDBC bridge does not know the operation " + op + ".");
    }
  }

  private void stage(Request request) {
    if (request.number("piece") == 0) staged.clear();
    staged.add(request.payload);
  }

  private byte[] takeStaged() {
    ByteBuffer whole = ByteBuffer.allocate(staged.stream().mapToInt(piece -> piece.length).sum());
    staged.forEach(whole::put);
    staged.clear();
    return whole.array();
  }

  boolean inTransaction() {
    return inTransaction;
  }

  void begin() throws SQLException {
    connection.setAutoCommit(false);
    inTransaction = true;
  }

  private void begin(Call call) throws SQLException {
    Request request = call.request;
    try {
      if (request.has("isolation")) {
        isolationBefore = connection.getTransactionIsolation();
        connection.setTransactionIsolation((int) request.number("isolation"));
      }
      if (request.flag("readOnly")) {
        madeReadOnly = true;
        connection.setReadOnly(true);
      }
      begin();
      if (request.flag("endsImplicit")) connection.rollback();
      runStatements(call);
    } catch (SQLException failed) {
      rollBackAfter(call);
      throw failed;
    }
  }

  void commit(Call call) throws SQLException {
    try {
      smartBlobs.closeAll();
      call.beforeCommit();
      if (inTransaction) connection.commit();
    } catch (SQLException failed) {
      rollBackAfter(call);
      throw failed;
    }
  }

  void rollBackAfter(Call failed) {
    failed.settle(this::rollback);
  }

  void rollback() throws SQLException {
    try {
      smartBlobs.closeAll();
    } catch (SQLException closed) {
      // They went with a transaction that the server has aborted.
    }
    // This must come first: setAutoCommit(true) commits.
    if (inTransaction) connection.rollback();
    leaveTransaction();
  }

  void leaveTransaction() throws SQLException {
    if (inTransaction) connection.setAutoCommit(true);
    inTransaction = false;
    savepoints.clear();
    staged.clear();
    if (madeReadOnly) connection.setReadOnly(false);
    madeReadOnly = false;
    if (isolationBefore != null) connection.setTransactionIsolation(isolationBefore);
    isolationBefore = null;
  }

  private void reset(Call call) throws SQLException {
    cursors.closeAll();
    if (call.request.flag("endsImplicit")) begin();
    rollback();
    Vendor.scrub(connection);
    connection.setAutoCommit(true);
    runStatements(call);
  }

  private void runStatements(Call call) throws SQLException {
    for (String sql : call.request.texts("statements")) {
      try (Statement statement = connection.createStatement()) {
        call.running(statement).execute(sql);
      }
    }
  }

  private String software() throws SQLException {
    DatabaseMetaData about = connection.getMetaData();
    return String.format(
        "%s %s; %s %s; Java %s",
        about.getDatabaseProductName(),
        about.getDatabaseProductVersion(),
        about.getDriverName(),
        about.getDriverVersion(),
        System.getProperty("java.version"));
  }

  private void metadata(Call call) throws SQLException {
    Object[] args =
        call.request.list("args").stream()
            .map(arg -> arg instanceof List ? ((List<?>) arg).toArray(new String[0]) : arg)
            .toArray();
    try (ResultSet result =
        (ResultSet) Reflection.call(connection.getMetaData(), call.request.text("method"), args)) {
      call.rows.sendAll(result, types);
    }
  }

  /** Adds the connection's warnings and transaction to a reply. False if the connection no longer works. */
  boolean report(Call call) {
    try {
      call.takeWarnings(connection);
      // The caller's own SQL can start or end a transaction.
      String state = Vendor.transactionState(connection);
      if (state == null) inTransaction |= call.request.flag("arbitrary") && !connection.getAutoCommit();
      else if (state.equals("IDLE")) leaveTransaction();
      else if (!inTransaction) begin();
      call.reply.put("transaction", !inTransaction ? "none" : "FAILED".equals(state) ? "failed" : "open");
      return true;
    } catch (SQLException broken) {
      return false;
    }
  }

  boolean survived(Throwable thrown) {
    // A driver that ran out of memory may have stopped in the middle of a message.
    if (thrown instanceof Error) return false;
    String state = thrown instanceof SQLException ? ((SQLException) thrown).getSQLState() : null;
    // Class 08 can also concern another server, in a distributed query.
    boolean suspect = state == null || state.startsWith("08") || state.startsWith("57P");
    try {
      return !connection.isClosed() && (thrown instanceof Refusal || !suspect || isValid());
    } catch (SQLException broken) {
      return false;
    }
  }

  boolean isValid() {
    try {
      return connection.isValid(VALIDATION_SECONDS);
    } catch (SQLFeatureNotSupportedException | AbstractMethodError cannotTell) {
      return true;
    } catch (SQLException | RuntimeException broken) {
      return false;
    }
  }

  /** Breaks the connection under its thread. Where the driver cannot, the sidecar ends this process. */
  void abort() {
    try {
      connection.abort(Runnable::run);
    } catch (SQLException | RuntimeException | AbstractMethodError lacking) {
      // No close() instead: some drivers commit when they close.
    }
  }

  void close() {
    try (Connection closing = connection) {
      if (inTransaction && !closing.isClosed()) closing.rollback();
    } catch (SQLException | RuntimeException broken) {
      // The server rolls back when the socket closes.
    }
  }
}
