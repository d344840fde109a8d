import { contract } from './index';
import { mqtt311 } from './mqtt-harnesses';

contract(mqtt311);
