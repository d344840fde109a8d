// A process that only runs the outbox's relay.
import { startApplication } from './application';

startApplication().startRelay();
process.send!({});
