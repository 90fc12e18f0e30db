import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.Statement;
import java.util.Arrays;
import java.util.Collections;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CyclicBarrier;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import java.util.concurrent.ThreadLocalRandom;
import java.util.concurrent.TimeUnit;

/**
 * For test/bench/engine-jdbc.js: the driver with nothing in front of it. Each line of input is one run, as
 * tab-separated fields, and is answered with its queries a second. Each thread has its own connection.
 */
public class DirectDriver {
  public static void main(String[] args) throws Exception {
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = input.readLine()) != null; ) {
      String[] run = line.split("\t");
      int[] numbers = Arrays.stream(run).skip(3).mapToInt(Integer::parseInt).toArray();
      System.out.println(measure(run[0], run[1], run[2], numbers[0], numbers[1], numbers[2], numbers[3]));
    }
  }

  private static double measure(
      String url, String sql, String reset, int rows, int ids, int threads, int seconds) throws Exception {
    CyclicBarrier connected = new CyclicBarrier(threads);
    Callable<Double> client =
        () -> {
          try (Connection connection = DriverManager.getConnection(url);
              PreparedStatement query = connection.prepareStatement(sql);
              Statement plain = connection.createStatement()) {
            connected.await(30, TimeUnit.SECONDS);
            long start = System.nanoTime();
            long count = 0;
            for (; System.nanoTime() - start < TimeUnit.SECONDS.toNanos(seconds); count++) {
              read(query, ThreadLocalRandom.current().nextInt(1, ids), rows);
              if (!reset.isEmpty()) plain.execute(reset);
            }
            return count * 1e9 / (System.nanoTime() - start);
          }
        };
    ExecutorService pool = Executors.newFixedThreadPool(threads);
    List<Future<Double>> rates = pool.invokeAll(Collections.nCopies(threads, client));
    pool.shutdown();
    double total = 0;
    for (Future<Double> rate : rates) total += rate.get();
    return total;
  }

  private static void read(PreparedStatement query, int first, int rows) throws Exception {
    query.setInt(1, first);
    int next = first;
    try (ResultSet result = query.executeQuery()) {
      int width = result.getMetaData().getColumnCount();
      while (result.next()) {
        if (result.getInt(1) != next++) throw new IllegalStateException("A wrong row");
        for (int column = 2; column <= width; column++) result.getObject(column);
      }
    }
    if (next != first + rows) throw new IllegalStateException("A wrong number of rows");
  }
}
