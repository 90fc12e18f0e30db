import { describe } from 'vitest';
import { failoverSuite } from '../failover/suite.js';
import { lacksMariadb, startMariadb } from '../support/mariadb.js';

describe.skipIf(lacksMariadb())('a semi-synchronous pair', () => {
  failoverSuite({
    name: 'MariaDB',
    start: () => startMariadb({ standbys: 1, synchronous: true }),
    sleepSql: (seconds) => `select sleep(${seconds})`,
    setReadOnly: (server, on) => server.configure({ read_only: Number(on) }),
  });
});
