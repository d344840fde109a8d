import { contract } from '../contract';
import { aedes } from '../contract/mqtt-harnesses';

contract(aedes);
