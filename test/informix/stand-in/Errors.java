package com.informix.jdbc;

import java.sql.SQLException;

/** Part of the stand-in; see IfxDriver. Gives HSQLDB's errors the codes of their Informix counterparts. */
final class Errors {
  private Errors() {}

  static SQLException of(int sqlCode, int isamCode, String message) {
    SQLException error = new SQLException(message, "IX000", sqlCode);
    if (isamCode != 0) error.setNextException(new SQLException("ISAM error", "IX000", isamCode));
    return error;
  }

  static SQLException translate(SQLException error) {
    String state = error.getSQLState() == null ? "" : error.getSQLState();
    if (state.startsWith("08")) return of(-25582, 0, "Network connection is broken.");
    switch (state) {
      case "23505":
        String name = error.getMessage().replaceAll("(?s).*; (\\S+) table:.*", "$1").toLowerCase();
        return of(-268, -100, "Unique constraint (app." + name + ") violated.");
      case "42501":
        return of(-206, -111, "The specified table is not in the database.");
      case "42581":
        return of(-201, 0, "A syntax error has occurred.");
      case "25006":
        return of(-878, 0, "Invalid operation for a READ-ONLY transaction.");
      case "40502":
        return of(-213, 0, "Statement interrupted by user.");
      default:
        return error;
    }
  }
}
