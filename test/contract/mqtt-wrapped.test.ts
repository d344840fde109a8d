import { contract } from './index';
import { publicMethods } from './mqtt-harnesses';

contract(publicMethods);
