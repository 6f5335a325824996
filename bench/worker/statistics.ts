export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const short = (value) => Number(value.toPrecision(3));

/** The two contenders' medians, and the median and range of what `against` makes of each round. */
export function comparison(rounds, against) {
  const each = rounds.map(({ drover, loop }) => against(drover, loop));
  return {
    loop: short(median(rounds.map(({ loop }) => loop))),
    Drover: short(median(rounds.map(({ drover }) => drover))),
    against: short(median(each)),
    least: short(Math.min(...each)),
    most: short(Math.max(...each)),
  };
}
