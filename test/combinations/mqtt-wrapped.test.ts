import { contract } from '../contract';
import { publicMethods } from '../contract/mqtt-harnesses';

contract(publicMethods);
