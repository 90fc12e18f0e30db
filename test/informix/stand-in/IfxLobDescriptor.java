package com.informix.jdbc;

import java.sql.Connection;

/** Part of the stand-in; see IfxDriver. */
public class IfxLobDescriptor {
  int createFlags;

  public IfxLobDescriptor(Connection connection) {}

  public void setCreateFlags(int flags) {
    createFlags = flags;
  }
}
