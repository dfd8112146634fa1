// What the server answers. `answers.py` is the other side of these types.

/** @typedef {import("./vector.js").Vector} Vector */
/** @typedef {[Vector, Vector]} Bounds The low and the high corner. */
/** @typedef {[number, number, number]} Rgb */

/**
 * @typedef {object} Store
 * @property {string} name
 * @property {string} geometry
 * @property {number} vertices
 * @property {string | null} crs
 * @property {string[]} axes
 * @property {number[]} drawnAxes The two or three axes that are x, y and z on screen.
 * @property {string} unit
 * @property {boolean} inDegrees Whether lengths are only near, since degrees were made metres.
 * @property {Bounds} bounds
 * @property {Vector[]} outline Points around the data, without its strays.
 * @property {string | null} warning
 * @property {Slider | null} slider
 * @property {string[]} colors
 * @property {Record<string, [number, number]>} views Azimuth and elevation by name.
 * @property {Rgb} background
 */

/** @typedef {{axis: number, start: number, width: number, steps: number, frames: boolean}} Slider */
/** @typedef {{value: string, name: string, color: Rgb}} Class */

/**
 * @typedef {object} Legend
 * @property {string} name The choice that `auto` came to.
 * @property {string} title
 * @property {string} remark
 * @property {{name: string, color: Rgb}[]} swatches
 * @property {Rgb[]} ramp
 * @property {string[]} ticks From the top of the ramp down.
 */

/**
 * @typedef {object} Content
 * @property {Vector} origin Vertex i is at `origin + cells[i] * step`.
 * @property {number} step
 * @property {Int32Array} cells
 * @property {Uint8Array} shades Red, green, blue, and the gap to the next point as 8 * log2 of steps.
 * @property {Uint16Array} places Each vertex's place in `classes`, if there are any.
 * @property {Uint32Array} links
 * @property {number} corners 1 for points, 2 for segments, 3 for triangles.
 * @property {Bounds} bounds
 * @property {number} spacing The size of the detail that only its children have; 0 if none.
 * @property {[number, number][]} prefixes A spacing, and how many first vertices reach it.
 * @property {boolean} hasDots Whether some vertices are the end of no segment.
 * @property {boolean} hasColors
 * @property {Class[]} classes
 */

/**
 * @typedef {object} Child
 * @property {number | null} level Null for a tile that only groups others.
 * @property {Bounds} bounds
 * @property {number} count
 * @property {number} share The share of the paths that it shows.
 * @property {number} elements How many of the parent's elements it replaces.
 */

/** @typedef {{children: Child[], elements: Uint32Array}} Children */
/** @typedef {{level: number, place: Vector, rows: [string, string][]}} Vertex */
/** @typedef {{store: Store, legend: Legend, tile: Content, children: Children, vertex: Vertex}} Answers */

const ARRAY_TYPES = {
  int32: Int32Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
};

/** @param {number} bytes */
const padded = (bytes) => 4 * Math.ceil(bytes / 4);

/**
 * Asks the server. What is thrown has a message for the user.
 * @template {keyof Answers} Name
 * @param {Name} name
 * @param {Record<string, string | number | null>} query
 * @returns {Promise<Answers[Name]>}
 */
export async function ask(name, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null);
  const search = new URLSearchParams(given.map(([key, value]) => [key, String(value)]));
  const response = await fetch(`${name}?${search}`).catch(() => {
    throw new Error("The server does not answer. Is zvnumba view still running?");
  });
  if (!response.ok) throw new Error(await response.text());
  const buffer = await response.arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const answer = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  /** @type {[string, keyof typeof ARRAY_TYPES, number][]} */
  const arrays = answer.arrays;
  let offset = 4 + padded(length);
  for (const [key, type, size] of arrays) {
    answer[key] = new ARRAY_TYPES[type](buffer, offset, size);
    offset += padded(answer[key].byteLength);
  }
  return answer;
}
