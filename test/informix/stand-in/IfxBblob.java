package com.informix.jdbc;

import java.sql.SQLException;

/** Part of the stand-in; see IfxDriver. */
public class IfxBblob extends org.hsqldb.jdbc.JDBCBlob {
  private final IfxLocator locator;

  public IfxBblob(IfxLocator locator) throws SQLException {
    super(locator.bytes());
    this.locator = locator;
  }

  public IfxLocator getLocator() {
    return locator;
  }
}
