import { contract } from '../contract';
import { mosquitto5 } from '../contract/mqtt-harnesses';

contract(mosquitto5);
