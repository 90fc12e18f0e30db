package com.informix.jdbc;

import java.nio.ByteBuffer;

/** Part of the stand-in; see IfxDriver. */
public class IfxLocator {
  int object;

  public IfxLocator() {}

  IfxLocator(byte[] bytes) {
    object = ByteBuffer.wrap(bytes).getInt();
  }

  byte[] bytes() {
    return ByteBuffer.allocate(4).putInt(object).array();
  }
}
