import { withIoredisReplaced } from '../supplied.mjs';

vi.mock('ioredis', () => import('ioredis-mock'));

withIoredisReplaced();
