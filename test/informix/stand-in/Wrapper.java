package com.informix.jdbc;

import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Proxy;
import java.sql.SQLException;

/** Part of the stand-in; see IfxDriver. Puts a handler in front of one of HSQLDB's objects. */
final class Wrapper {
  interface Forward {
    Object call() throws Exception;
  }

  interface Handler {
    /** `forward` calls HSQLDB with `args`, as they are by then. */
    Object handle(String method, Object[] args, Forward forward) throws Exception;
  }

  private Wrapper() {}

  static <T> T wrap(Class<T> type, Object target, Handler handler) {
    return type.cast(
        Proxy.newProxyInstance(
            Wrapper.class.getClassLoader(),
            new Class<?>[] {type},
            (proxy, method, args) -> {
              try {
                return handler.handle(method.getName(), args, () -> method.invoke(target, args));
              } catch (InvocationTargetException failed) {
                Throwable cause = failed.getCause();
                throw cause instanceof SQLException ? Errors.translate((SQLException) cause) : cause;
              }
            }));
  }
}
