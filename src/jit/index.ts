export { jitExecute } from './jit-execute';
