package outrigger.bridge;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.math.BigDecimal;
import java.sql.CallableStatement;
import java.sql.Connection;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.time.DateTimeException;
import java.time.LocalDate;
import java.time.LocalTime;
import java.time.OffsetDateTime;
import java.time.OffsetTime;
import java.time.ZoneOffset;
import java.util.ArrayList;
import java.util.Base64;
import java.util.List;
import java.util.regex.Pattern;

/** Gives a driver JSON values, each read by the type that the caller names or the server describes. */
final class Parameters {
  private static final Pattern ENDS_IN_ZONE = Pattern.compile("(Z|[+-]\\d\\d:\\d\\d)$");
  // An exponent can ask for more digits than there is memory.
  private static final int MAX_SCALE = 200_000;

  private final Connection connection;
  private final Types types;

  Parameters(Connection connection, Types types) {
    this.connection = connection;
    this.types = types;
  }

  void bind(PreparedStatement statement, List<?> values, List<String> names, List<ParameterType> described)
      throws SQLException {
    for (int index = 0; index < values.size(); index++) {
      String name = index < names.size() ? names.get(index) : null;
      bind(statement, index + 1, values.get(index), name, index < described.size() ? described.get(index) : null);
    }
  }

  /** What `bind` needs to know of a statement that is to take `values`. */
  List<ParameterType> describe(PreparedStatement statement, List<?> values) {
    return types.rawText || values.isEmpty() ? List.of() : ParameterType.ifDescribed(statement);
  }

  void bind(PreparedStatement statement, int place, Object value, String name, ParameterType described)
      throws SQLException {
    if (types.rawText) {
      if (value instanceof byte[]) statement.setBytes(place, (byte[]) value);
      // OTHER leaves the type to the server.
      else statement.setObject(place, value, java.sql.Types.OTHER);
      return;
    }
    Form form = name == null ? formOfValue(value) : types.formOf(name);
    int jdbcType = form.jdbcType;
    Form describedForm = described == null ? null : types.formOf(described.jdbcType, described.name);
    // The caller's "binary" does not tell a BLOB from other bytes.
    if (described != null && (name == null || (form == Form.BINARY && describedForm == form))) {
      jdbcType = described.jdbcType;
      name = described.name;
      form = describedForm;
    }
    Object converted = convert(value, form, name, "Parameter " + place);
    if (types.informix != null && types.informix.bind(statement, place, converted, form, name)) return;
    if (converted == null) statement.setNull(place, jdbcType);
    else if (converted instanceof byte[]) statement.setBytes(place, (byte[]) converted);
    else if (converted instanceof String) statement.setString(place, (String) converted);
    else if (converted instanceof BigDecimal) statement.setBigDecimal(place, (BigDecimal) converted);
    else types.dateTimes.give(converted, given -> statement.setObject(place, given));
  }

  void registerOut(CallableStatement statement, int place, String name) throws SQLException {
    Form form = types.formOf(name);
    if (types.informix != null && types.informix.registerOut(statement, place, form, name)) return;
    statement.registerOutParameter(place, form.jdbcType);
  }

  /** The refusal says what `subject` must be, and never quotes the value. */
  Object convert(Object value, Form form, String typeName, String subject) throws SQLException {
    try {
      return convert(value, form, typeName);
    } catch (IllegalArgumentException | ArithmeticException | DateTimeException unreadable) {
      throw new Refusal(subject + " must be " + form.expected + ".");
    }
  }

  private Object convert(Object value, Form form, String typeName) throws SQLException {
    if (value == null || value instanceof byte[]) return value;
    String text = value instanceof String ? (String) value : Json.stringify(value);
    switch (form) {
      case BOOLEAN:
        require(text.matches("(?i)true|false|t|f|1|0"));
        return text.matches("(?i)true|t|1");
      case INTEGER:
      case BIGINT:
        return whole(decimal(text));
      case DECIMAL:
        return decimal(text);
      case REAL:
        require(!Float.valueOf(text).isInfinite() || text.endsWith("Infinity"));
        return Float.valueOf(text);
      case DOUBLE:
        require(!Double.valueOf(text).isInfinite() || text.endsWith("Infinity"));
        return Double.valueOf(text);
      case DATE:
        return LocalDate.parse(text);
      case TIME:
        return LocalTime.parse(text);
      case TIMESTAMP:
        return instant(text).withOffsetSameInstant(ZoneOffset.UTC).toLocalDateTime();
      case ZONED_TIME:
        return OffsetTime.parse(zoned(text));
      case ZONED_TIMESTAMP:
        return instant(text);
      case BINARY:
        require(value instanceof String);
        return Base64.getDecoder().decode(text.replaceAll("[\r\n]", "").replace('-', '+').replace('_', '/'));
      case ARRAY:
        require(value instanceof List);
        return array((List<?>) value, Types.elementName(typeName));
      case JSON:
        // H2 parses bytes, and would keep a string as a JSON string.
        return Json.stringify(value).getBytes(UTF_8);
      case COMPLEX:
        return value instanceof List ? InformixLiterals.fromJson(value, typeName) : text;
      default:
        return text;
    }
  }

  private Object array(List<?> values, String elementName) throws SQLException {
    Form form = types.formOf(elementName);
    List<Object> elements = new ArrayList<>();
    for (Object value : values) elements.add(convert(value, form, elementName));
    return connection.createArrayOf(elementName.replaceAll("\\(.*\\)", ""), elements.toArray());
  }

  private static Form formOfValue(Object value) {
    if (value instanceof Boolean) return Form.BOOLEAN;
    if (!(value instanceof Json.Digits)) return Form.TEXT;
    return value.toString().matches("-?\\d+") ? Form.BIGINT : Form.DECIMAL;
  }

  private static BigDecimal decimal(String text) {
    require(text.length() <= MAX_SCALE);
    BigDecimal number = new BigDecimal(text);
    require(Math.abs((long) number.scale()) <= MAX_SCALE);
    return number.scale() < 0 ? number.setScale(0) : number;
  }

  /** A driver would drop a fraction without a word, and `id = 1.5` would find row 1. */
  private static Object whole(BigDecimal number) {
    int bits = number.toBigIntegerExact().bitLength();
    if (bits < Integer.SIZE) return number.intValue();
    return bits < Long.SIZE ? (Object) number.longValue() : number;
  }

  private static OffsetDateTime instant(String text) {
    return OffsetDateTime.parse(zoned(text.indexOf(':') < 0 ? text + "T00:00" : text.replace(' ', 'T')));
  }

  private static String zoned(String text) {
    return ENDS_IN_ZONE.matcher(text).find() ? text : text + "Z";
  }

  private static void require(boolean condition) {
    if (!condition) throw new IllegalArgumentException();
  }
}
