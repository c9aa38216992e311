import { load } from './launch.cjs';

void load().runDaemon();
