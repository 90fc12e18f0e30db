// The values that only MariaDB has, or whose type it cannot tell.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { connectGrpc } from '../support/grpc.js';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';
import { startSidecar } from '../support/sidecar.js';

describe.skipIf(lacksMariadb())('gRPC on MariaDB', () => {
  let mariadb, sidecar, client;
  beforeAll(async () => {
    mariadb = await startMariadb();
    sidecar = await startSidecar({ url: mariadb.url() });
    client = connectGrpc(sidecar.grpcAddress);
  });
  afterAll(async () => {
    client?.close();
    await sidecar?.stop();
    await mariadb?.stop();
  });

  const query = (sql, params) => client.call('Query', { sql, params });

  test('an unsigned 64-bit id keeps every digit, in and out', async () => {
    const id = '18446744073709551610';
    await query(`create table big (id bigint unsigned auto_increment primary key) auto_increment = ${id}`);
    expect((await query('insert into big values ()')).generatedKeys).toEqual([id]);
    const { rows } = await query('select id from big where id = ?', [{ decimalValue: id }]);
    expect(rows).toEqual([{ values: [{ decimalValue: id }] }]);
  });

  test('bytes stay bytes, and the JSON document null is not NULL', async () => {
    const { rows } = await query('select hex(?), json_type(?)', [
      { bytesValue: Buffer.from([0, 255]) },
      { jsonValue: 'null' },
    ]);
    expect(rows[0].values).toEqual([{ stringValue: '00FF' }, { stringValue: 'NULL' }]);
  });
});
