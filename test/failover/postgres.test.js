import { postgresAdapter } from './postgres-adapter.js';
import { failoverSuite } from './suite.js';

failoverSuite(postgresAdapter());
