package outrigger.bridge;

import java.sql.Blob;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/**
 * Informix smart large objects, through the driver's IfxSmartBlob. The sidecar gives the SQL that stores or
 * finds one. An object stays open until the transaction ends, since closing it can release its locks.
 */
final class SmartBlobs {
  private static final String PACKAGE = "com.informix.jdbc.";

  private final Session session;
  private final Map<String, Integer> descriptors = new HashMap<>();
  private Object api;

  SmartBlobs(Session session) {
    this.session = session;
  }

  void perform(Call call) throws SQLException {
    Request request = call.request;
    if (api == null) api = Reflection.create(PACKAGE + "IfxSmartBlob", session.connection);
    String action = request.text("action");
    if (action.equals("create")) {
      create(call);
      return;
    }
    int descriptor = open(call);
    long offset = request.number("offset");
    switch (action) {
      case "size":
        call.reply.put("size", invoke("IfxLoSize", descriptor));
        break;
      case "read":
        read(call, descriptor, offset);
        break;
      case "write":
        invoke("IfxLoSeek", descriptor, offset, flag("LO_SEEK_SET"));
        int written = (Integer) invoke("IfxLoWrite", descriptor, request.payload);
        if (written != request.payload.length) throw new SQLException("Only some bytes were written.");
        break;
      case "truncate":
        invoke("IfxLoTruncate", descriptor, offset);
        break;
      case "lock":
        int mode = flag(request.flag("shared") ? "LO_SHARED_MODE" : "LO_EXCLUSIVE_MODE");
        invoke("IfxLoLock", descriptor, offset, flag("LO_SEEK_SET"), range(request), mode);
        break;
      case "unlock":
        invoke("IfxLoUnLock", descriptor, offset, flag("LO_SEEK_SET"), range(request));
        break;
      default:
        invoke("IfxLoClose", descriptors.remove(request.text("id")));
    }
  }

  void closeAll() throws SQLException {
    List<Integer> open = List.copyOf(descriptors.values());
    descriptors.clear();
    for (Integer descriptor : open) invoke("IfxLoClose", descriptor);
  }

  private void create(Call call) throws SQLException {
    Object traits = Reflection.create(PACKAGE + "IfxLobDescriptor", session.connection);
    // An object that is not logged is neither rolled back nor replicated.
    Reflection.call(traits, "setCreateFlags", flag("LO_LOG"));
    Object locator = Reflection.create(PACKAGE + "IfxLocator");
    Object descriptor = invoke("IfxLoCreate", traits, flag("LO_RDWR"), locator);
    try (PreparedStatement insert =
        session.connection.prepareStatement(call.request.text("sql"), Statement.RETURN_GENERATED_KEYS)) {
      insert.setBlob(1, (Blob) Reflection.create(PACKAGE + "IfxBblob", locator));
      call.running(insert).executeUpdate();
      Statements.collectKeys(call, insert);
    } finally {
      invoke("IfxLoClose", descriptor);
    }
  }

  private int open(Call call) throws SQLException {
    String id = call.request.text("id");
    if (descriptors.containsKey(id)) return descriptors.get(id);
    try (PreparedStatement select = session.connection.prepareStatement(call.request.text("sql"))) {
      select.setLong(1, Long.parseLong(id));
      ResultSet row = call.running(select).executeQuery();
      Blob blob = row.next() ? row.getBlob(1) : null;
      if (blob == null) throw new Refusal("not_found", "There is no large object " + id + ".");
      // Without LO_LOCKRANGE, opening locks the whole object.
      int mode = flag(call.request.flag("readOnly") ? "LO_RDONLY" : "LO_RDWR") | flag("LO_LOCKRANGE");
      descriptors.put(id, (Integer) invoke("IfxLoOpen", Reflection.call(blob, "getLocator"), mode));
      return descriptors.get(id);
    }
  }

  private void read(Call call, int descriptor, long offset) throws SQLException {
    long left = ((Number) invoke("IfxLoSize", descriptor)).longValue() - offset;
    byte[] bytes = new byte[(int) Math.max(0, Math.min(left, call.request.number("length")))];
    if (bytes.length == 0) return;
    invoke("IfxLoSeek", descriptor, offset, flag("LO_SEEK_SET"));
    call.rows.sendBytes(bytes, Math.max(0, (Integer) invoke("IfxLoRead", descriptor, bytes, bytes.length)));
  }

  /** With no length, the range runs past any end that the object can ever have. */
  private long range(Request request) throws SQLException {
    if (request.has("length")) return request.number("length");
    return Reflection.constant(api, "LO_MAX_END").longValue();
  }

  private int flag(String name) throws SQLException {
    return Reflection.constant(api, name).intValue();
  }

  private Object invoke(String method, Object... args) throws SQLException {
    return Reflection.call(api, method, args);
  }
}
