import { createTable, mysql } from '../support/sql.ts';
import { scalesOnWork } from './every-source.ts';

scalesOnWork('MySQL', () => createTable(mysql));
