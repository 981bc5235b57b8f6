// A campaign's moves, and the digits that their numbers deserve.

import { magnitude, number, toPlace } from "../lib/numbers.js";

export const madeMoves = (campaign) => campaign.moves.filter((move) => move.source !== "declined");

const placeOf = ({ min, max }) => magnitude(max - min) - 3;

/**
 * Gives `write(tag, value)` for an optimizer's version. An input is written to a thousandth of its range
 * or finer, and a reading to the second digit of its noise, however far from zero they lie.
 */
export const writerOf = (model) => (tag, value) => {
  const [range, noise] = [model?.spec.inputs[tag], model?.summary.noise_sd?.[tag]];
  if (range) return toPlace(value, placeOf(range));
  return noise ? toPlace(value, magnitude(noise) - 1) : number(value, 6);
};

/** An input's value as it is written, but never outside its range. */
export function setting(value, range) {
  const step = 10 ** placeOf(range);
  const rounded = Number((Math.round(value / step) * step).toPrecision(15));
  return Math.min(Math.max(rounded, range.min), range.max);
}
