package outrigger.bridge;

import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;

/** The columns of a result, and how each is read. */
final class Shape {
  final List<Map<String, Object>> description = new ArrayList<>();
  private final List<Form> forms = new ArrayList<>();
  private final Types types;

  /** `columns` is null for a statement that gives no rows. */
  Shape(ResultSetMetaData columns, Types types) throws SQLException {
    this.types = types;
    for (int column = 1; columns != null && column <= columns.getColumnCount(); column++) {
      int jdbcType = columns.getColumnType(column);
      String typeName = columns.getColumnTypeName(column);
      forms.add(types.formOf(jdbcType, typeName));
      Map<String, Object> entry = types.describe(jdbcType, typeName);
      entry.put("name", columns.getColumnLabel(column));
      description.add(entry);
    }
  }

  /** Adds each column's name in its table, which can cost the driver a query. */
  Shape withSources(ResultSetMetaData columns) throws SQLException {
    for (int column = 1; column <= size(); column++) {
      description.get(column - 1).put("source", Vendor.sourceName(columns, column));
    }
    return this;
  }

  int size() {
    return forms.size();
  }

  Form form(int column) {
    return forms.get(column - 1);
  }

  /** The cell as JSON, or as the server's own text where the sidecar decodes that. */
  String cell(ResultSet row, int column) throws SQLException {
    if (types.rawText) return row.getString(column);
    Object value = Cells.read(form(column), row, column, types);
    return value == null ? null : Json.stringify(value);
  }
}
