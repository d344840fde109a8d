import { withIoredisReplaced } from '../supplied.mjs';

withIoredisReplaced();
