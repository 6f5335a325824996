/** The size of a load: the short one in CI, and the full one under `npm run test:full`. */
export const sized = ({ short, full }) => (process.env.TEST_SIZE === 'full' ? full : short);
