package com.informix.jdbc;

import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.Properties;
import java.util.TreeMap;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * A STAND-IN for IBM's driver, for tests only. It has that driver's class names and documented habits, and
 * runs SQL on the HSQLDB server at the URL's address. It shows what Outrigger sends and how it reads the
 * answers. It cannot show that Informix agrees.
 */
public class IfxDriver extends org.hsqldb.jdbc.JDBCDriver {
  private static final Pattern URL =
      Pattern.compile("jdbc:informix-sqli://([^/]+)/(\\w+):INFORMIXSERVER=(\\w+)");

  @Override
  public Connection connect(String url, Properties properties) throws SQLException {
    Matcher parts = URL.matcher(url);
    if (!parts.matches()) return null;
    Connection backend;
    try {
      backend =
          DriverManager.getConnection(
              "jdbc:hsqldb:hsql://" + parts.group(1) + "/test",
              properties.getProperty("user"),
              properties.getProperty("password"));
    } catch (SQLException failed) {
      if (failed.getSQLState().startsWith("28")) throw new SQLException("Incorrect password", "IX000", -951);
      throw new SQLException("Attempt to connect to database server failed.", "08004", -908);
    }
    Session session = new Session(backend, parts.group(3), parts.group(2), properties);
    TreeMap<Object, Object> shown = new TreeMap<>(properties);
    shown.remove("password");
    session.note("connect " + parts.group(2) + " " + shown);
    return session.asConnection();
  }
}
