import { suite } from '../../../vitest.config.mts';

// Apart from `npm test`, because these spend minutes on waiting for failovers and timeouts.
export default suite('test/redis/faults');
