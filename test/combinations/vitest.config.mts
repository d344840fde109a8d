import { suite } from '../../vitest.config.mts';

// Apart from `npm test`, because these repeat its contracts on further clients and topologies.
export default suite('test/combinations');
