package outrigger.bridge;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedInputStream;
import java.io.BufferedOutputStream;
import java.io.DataInputStream;
import java.io.DataOutputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.util.Map;

/**
 * Frames, both ways: the channel, the length of the header and the length of the payload, as 32-bit
 * integers; a JSON header; then the payload's bytes.
 */
final class Pipe {
  private static final int BUFFER_BYTES = 128 * 1024;

  private final DataInputStream in;
  private final DataOutputStream out;

  Pipe(InputStream in, OutputStream out) {
    this.in = new DataInputStream(new BufferedInputStream(in, BUFFER_BYTES));
    this.out = new DataOutputStream(new BufferedOutputStream(out, BUFFER_BYTES));
  }

  Request receive() throws IOException {
    int channel = in.readInt();
    byte[] header = new byte[in.readInt()];
    byte[] payload = new byte[in.readInt()];
    in.readFully(header);
    in.readFully(payload);
    return new Request(channel, (Map<?, ?>) Json.parse(new String(header, UTF_8)), payload);
  }

  void send(int channel, Map<String, ?> header) {
    send(channel, header, new byte[0], 0);
  }

  void send(int channel, Map<String, ?> header, byte[] payload, int length) {
    byte[] json = Json.stringify(header).getBytes(UTF_8);
    synchronized (out) {
      try {
        out.writeInt(channel);
        out.writeInt(json.length);
        out.writeInt(length);
        out.write(json);
        out.write(payload, 0, length);
        out.flush();
      } catch (IOException sidecarGone) {
        Runtime.getRuntime().halt(0);
      }
    }
  }
}
