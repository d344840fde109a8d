// The tests write this sample of docs/testing.md.
import '../../docs/mock-ioredis.mjs';
import scenarios from '../../scenarios.cjs';

scenarios.withMockedIoredis((library) => import(library));
