// The directions in which a mesh faces at its vertices, for smooth shading.

import { cross, dot, subtract, times } from "./vector.js";

/** @typedef {import("./api.js").Content} Content */
/** @typedef {import("./vector.js").Vector} Vector */

/** A vertex lies on a crease if one of its faces is 35 degrees or more off their mean. */
const CREASE = Math.cos((35 * Math.PI) / 180);

/** @type {(values: ArrayLike<number>, start: number) => Vector} */
const vectorAt = (values, start) => [values[start], values[start + 1], values[start + 2]];

/** @type {(vector: Vector) => Vector} Zero stays zero. */
const unit = (vector) => times(vector, 1 / (Math.sqrt(dot(vector, vector)) || 1));

/**
 * Returns four numbers for each vertex: its unit normal and 1, or zeros if it lies on a crease.
 * @param {Content} content
 */
export function vertexNormals({ cells, links }) {
  const faces = new Float32Array(links.length);
  const normals = new Float32Array((4 * cells.length) / 3);
  for (let first = 0; first < links.length; first += 3) {
    const origin = vectorAt(cells, 3 * links[first]);
    const u = subtract(vectorAt(cells, 3 * links[first + 1]), origin);
    const v = subtract(vectorAt(cells, 3 * links[first + 2]), origin);
    const normal = unit(cross(u, v));
    faces.set(normal, first);
    for (let corner = first; corner < first + 3; corner++) {
      for (let axis = 0; axis < 3; axis++) normals[4 * links[corner] + axis] += normal[axis];
    }
  }
  for (let start = 0; start < normals.length; start += 4) {
    normals.set(unit(vectorAt(normals, start)), start);
    normals[start + 3] = 1;
  }
  for (let corner = 0; corner < links.length; corner++) {
    const face = vectorAt(faces, corner - (corner % 3));
    const start = 4 * links[corner];
    const hasArea = dot(face, face) > 0;
    if (hasArea && dot(face, vectorAt(normals, start)) < CREASE) normals.fill(0, start, start + 4);
  }
  return normals;
}
