import { contract } from '.';
import { memory } from './harnesses';

contract(memory);
