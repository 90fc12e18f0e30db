package com.informix.jdbc;

import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLFeatureNotSupportedException;
import java.sql.Types;
import java.util.Locale;
import java.util.Map;

/** Part of the stand-in; see IfxDriver. Results with Informix's names, and no java.time. */
final class Results {
  private static final Map<String, String> TYPE_NAMES =
      Map.of(
          "timestamp", "datetime year to fraction(5)",
          "time", "datetime hour to second",
          "varbinary", "byte");
  private static final Map<Integer, Integer> JDBC_TYPES =
      Map.of(Types.TIME, Types.TIMESTAMP, Types.BOOLEAN, Types.OTHER);

  private Results() {}

  static ResultSet wrap(ResultSet target) {
    return Wrapper.wrap(
        ResultSet.class,
        target,
        (method, args, forward) -> {
          if (method.equals("setFetchSize") || (method.equals("getObject") && args.length == 2)) {
            throw new SQLFeatureNotSupportedException(method);
          }
          if (method.equals("getBlob")) return new IfxBblob(new IfxLocator(target.getBytes((Integer) args[0])));
          if (!method.equals("getMetaData")) return forward.call();
          return Wrapper.wrap(ResultSetMetaData.class, forward.call(), Results::describe);
        });
  }

  private static Object describe(String method, Object[] args, Wrapper.Forward forward) throws Exception {
    Object answer = forward.call();
    if (method.equals("getColumnType")) return JDBC_TYPES.getOrDefault(answer, (Integer) answer);
    if (!(answer instanceof String)) return answer;
    String name = ((String) answer).toLowerCase(Locale.ROOT);
    return method.equals("getColumnTypeName") ? TYPE_NAMES.getOrDefault(name, name) : name;
  }
}
