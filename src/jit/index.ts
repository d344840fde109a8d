/** @internal */ import '../execution/check-graphql-version';
export { jitExecute } from './jit-execute';
