package outrigger.bridge;

import java.util.List;
import java.util.Map;
import java.util.stream.Collectors;

/** A frame from the sidecar. A field that is left out reads as null, false, 0 or empty. */
final class Request {
  final int channel;
  final byte[] payload;
  private final Map<?, ?> fields;

  Request(int channel, Map<?, ?> fields, byte[] payload) {
    this.channel = channel;
    this.fields = fields;
    this.payload = payload;
  }

  boolean has(String name) {
    return fields.get(name) != null;
  }

  String text(String name) {
    return (String) fields.get(name);
  }

  boolean flag(String name) {
    return Boolean.TRUE.equals(fields.get(name));
  }

  long number(String name) {
    return has(name) ? Long.parseLong(fields.get(name).toString()) : 0;
  }

  List<?> list(String name) {
    return has(name) ? (List<?>) fields.get(name) : List.of();
  }

  @SuppressWarnings("unchecked")
  void setFirstParameter(byte[] bytes) {
    ((List<Object>) list("sets").get(0)).set(0, bytes);
  }

  List<String> texts(String name) {
    return list(name).stream().map(String.class::cast).collect(Collectors.toList());
  }

  Map<?, ?> map(String name) {
    return has(name) ? (Map<?, ?>) fields.get(name) : Map.of();
  }
}
