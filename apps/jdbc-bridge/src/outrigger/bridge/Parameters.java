package outrigger.bridge;

import java.math.BigDecimal;
import java.sql.Connection;
import java.sql.ParameterMetaData;
import java.sql.PreparedStatement;
import java.sql.SQLException;
import java.sql.Timestamp;
import java.time.DateTimeException;
import java.time.LocalDate;
import java.time.LocalDateTime;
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

  void bind(PreparedStatement statement, List<?> values, List<String> names) throws SQLException {
    ParameterMetaData described = types.rawText || values.isEmpty() ? null : describe(statement);
    for (int index = 0; index < values.size(); index++) {
      String name = index < names.size() ? names.get(index) : null;
      bind(statement, index + 1, values.get(index), name, described);
    }
  }

  /** Null where the driver or the server cannot describe them. */
  static ParameterMetaData describe(PreparedStatement statement) {
    try {
      ParameterMetaData described = statement.getParameterMetaData();
      if (described != null && described.getParameterCount() > 0) described.getParameterType(1);
      return described;
    } catch (SQLException undescribed) {
      return null;
    }
  }

  void bind(PreparedStatement statement, int place, Object value, String name, ParameterMetaData described)
      throws SQLException {
    if (types.rawText) {
      // OTHER leaves the type to the server.
      statement.setObject(place, value, java.sql.Types.OTHER);
      return;
    }
    Form form;
    int jdbcType;
    if (name == null && described != null && place <= described.getParameterCount()) {
      jdbcType = described.getParameterType(place);
      name = described.getParameterTypeName(place);
      form = types.formOf(jdbcType, name);
    } else {
      form = name == null ? formOfValue(value) : types.formOf(name);
      jdbcType = form.jdbcType;
    }
    Object converted = convert(value, form, name, "Parameter " + place);
    if (converted == null) statement.setNull(place, jdbcType);
    else if (converted instanceof byte[]) statement.setBytes(place, (byte[]) converted);
    else if (converted instanceof String) statement.setString(place, (String) converted);
    else if (converted instanceof BigDecimal) statement.setBigDecimal(place, (BigDecimal) converted);
    else statement.setObject(place, converted);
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
    if (value == null) return null;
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
        return types.legacyTime ? java.sql.Date.valueOf(LocalDate.parse(text)) : LocalDate.parse(text);
      case TIME:
        LocalTime time = LocalTime.parse(text);
        return types.legacyTime ? Timestamp.valueOf(time.atDate(LocalDate.EPOCH)) : time;
      case TIMESTAMP:
        LocalDateTime local = instant(text).withOffsetSameInstant(ZoneOffset.UTC).toLocalDateTime();
        return types.legacyTime ? Timestamp.valueOf(local) : local;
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
