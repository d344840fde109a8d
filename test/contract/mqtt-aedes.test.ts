import { contract } from './index';
import { aedes } from './mqtt-harnesses';

contract(aedes);
