import { basicContract } from '.';
import { ioredisMock, iovalkey } from './harnesses';

basicContract(iovalkey);
basicContract(ioredisMock);
