import { describe } from 'vitest';
import { lockTests } from './locks.js';
import { lobRig } from './rig.js';
import { transferTests } from './transfers.js';

const rig = lobRig();

describe('large objects', () => transferTests(rig));
describe('byte-range locks', () => lockTests(rig));
