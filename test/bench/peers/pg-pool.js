import pg from 'pg';
import { POOL_SIZE } from '../support/orders.js';

export const pool = new pg.Pool({
  connectionString: process.env.DATABASE_URL,
  max: POOL_SIZE,
  // By default its connections would close during the others' turns, and each round would pay for new ones.
  idleTimeoutMillis: 0,
});
