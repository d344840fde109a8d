export { type Extra, useServer } from './use-server';
