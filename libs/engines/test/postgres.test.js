import { describeConformance } from './conformance/suite.js';
import { postgresFixture } from './postgres-fixture.js';

describeConformance(postgresFixture);
