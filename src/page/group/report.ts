import type { GroupDetail } from '../../console/api.ts';

export type Report = GroupDetail['report'];
export type Worker = Report['workers'][number];
