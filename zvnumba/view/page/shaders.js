// Tiles are drawn into a picture and a map of depths; a second pass shades the one by the other.
// Lengths are view coordinates: spans from the target, as `Camera.toView` has them.

import { EYE, NEAR } from "./camera.js";

/** The depth of a pixel that shows nothing. No float that is drawn has these bits. */
export const NOTHING = 0xffffffff;

const HEAD = `#version 300 es
precision highp float;
precision highp int;
const float EYE = ${EYE};
const float NEAR = ${NEAR};
const uint NOTHING = ${NOTHING}u;
uniform bool perspective;
uniform vec2 screen; // In the canvas's own pixels.
uniform float pixelRatio;

float pixelsPerSpan(float z) {
  return screen.y * (perspective ? EYE / max(EYE - z, NEAR) : 1.0);
}
`;

export const TILE_VERTEX = `${HEAD}
layout(location = 0) in ivec3 cell;
layout(location = 1) in vec4 shade;
layout(location = 2) in float hidden;
layout(location = 3) in vec4 normal; // Zero at a crease, and else a unit vector and 1.
uniform ivec3 anchorCell; // The cell nearest to the target. Integers subtract without loss.
uniform vec3 anchor;
uniform mat3 rotation;
uniform float stepLength;
uniform float reach; // Without perspective: the farthest that anything lies from the target.
uniform float spacing;
uniform float size;
out vec3 color;
out vec3 view;
out vec4 smoothNormal;
out float isHidden;

void main() {
  view = anchor + rotation * (vec3(cell - anchorCell) * stepLength);
  vec2 across = 2.0 * view.xy * vec2(screen.y / screen.x, 1.0);
  float depth = EYE - view.z;
  gl_Position = perspective
    ? vec4(across * EYE, depth - 2.0 * NEAR, depth)
    : vec4(across, -view.z / reach, 1.0);

  // A point covers the gap to the next one that is drawn, but from close by they part.
  float pixels = pixelsPerSpan(view.z);
  float thinned = min(2.0 * spacing * pixels, 64.0 * pixelRatio);
  float sparse = min(2.0 * exp2(shade.a / 8.0) * stepLength * pixels, 14.0 * pixelRatio);
  gl_PointSize = max(size * max(max(thinned, sparse), 1.5 * pixelRatio), 1.0);
  color = shade.rgb / 255.0;
  smoothNormal = vec4(rotation * normal.xyz, normal.w);
  isHidden = hidden;
}`;

/** @param {string} body Sets `shown`. */
const tileFragment = (body) => `${HEAD}
in vec3 color;
in vec3 view;
in vec4 smoothNormal;
in float isHidden;
layout(location = 0) out vec4 shown;
layout(location = 1) out uint depth;

void main() {
  ${body}
  if (isHidden > 0.5) discard;
  depth = floatBitsToUint(view.z);
}`;

export const POINT_FRAGMENT = tileFragment(`
  if (length(gl_PointCoord - 0.5) > 0.5) discard;
  shown = vec4(color, 1.0);`);

export const LINE_FRAGMENT = tileFragment("shown = vec4(color, 1.0);");

export const FACE_FRAGMENT = tileFragment(`
  // Curved surfaces are smooth, and towards a crease a face takes its own direction.
  vec3 own = normalize(cross(dFdx(view) * screen.y, dFdy(view) * screen.y));
  float side = dot(smoothNormal.xyz, own) < 0.0 ? -1.0 : 1.0;
  vec3 facing = normalize(side * smoothNormal.xyz + (1.001 - smoothNormal.w) * own);
  vec3 lamp = normalize(vec3(-0.4, 0.55, 0.73));
  float light = 0.2 + 0.66 * max(dot(facing, lamp), 0.0) + 0.2 * abs(facing.z);
  float gloss = pow(max(dot(facing, normalize(lamp + vec3(0.0, 0.0, 1.0))), 0.0), 40.0);
  shown = vec4(color * light + 0.1 * gloss, 1.0);`);

export const SCREEN_VERTEX = `${HEAD}
void main() {
  gl_Position = vec4(gl_VertexID == 1 ? 3.0 : -1.0, gl_VertexID == 2 ? 3.0 : -1.0, 0.0, 1.0);
}`;

export const SCREEN_FRAGMENT = `${HEAD}
uniform sampler2D picture;
uniform highp usampler2D depths;
uniform vec3 background;
uniform float shading;
uniform int lineWidth; // WebGL draws lines one pixel wide, so they are widened here.
uniform bool fillsPinholes;
out vec4 shown;

const float FAR = -1e30;
const float HOLE_DEPTH = 12.0; // In CSS pixels.

float nearness(ivec2 pixel) {
  uint bits = texelFetch(depths, clamp(pixel, ivec2(0), ivec2(screen) - 1), 0).r;
  return bits == NOTHING ? FAR : uintBitsToFloat(bits);
}

// Eye-dome lighting: how much the pixels on a ring around this one stand in front of it.
float occlusion(ivec2 pixel, float z, float radius, float turn) {
  float sum = 0.0, scale = pixelsPerSpan(z) / radius;
  for (int i = 0; i < 6; i++) {
    float angle = turn + 1.0472 * float(i);
    float rise = max(nearness(pixel + ivec2(round(radius * vec2(cos(angle), sin(angle))))) - z, 0.0);
    sum += 1.0 - 1.0 / (1.0 + 0.2 * rise * scale);
  }
  return sum / 6.0;
}

// Returns the nearest to the eye among the pixels that a line of its width would cover.
ivec2 widened(ivec2 here) {
  ivec2 source = here;
  for (int i = 0; i < lineWidth * lineWidth; i++) {
    ivec2 pixel = here + ivec2(i % lineWidth, i / lineWidth) - lineWidth / 2;
    if (nearness(pixel) > nearness(source)) source = pixel;
  }
  return source;
}

// Returns a neighbour if this pixel is a hole: three of the four stand well in front of it.
ivec2 filled(ivec2 here) {
  ivec2 source = here;
  int inFront = 0;
  float z = nearness(here);
  for (int i = 0; i < 4; i++) {
    ivec2 pixel = here + (i < 2 ? ivec2(2 * i - 1, 0) : ivec2(0, 2 * i - 5));
    float other = nearness(pixel);
    if (other != FAR && (other - z) * pixelsPerSpan(other) > HOLE_DEPTH * pixelRatio) {
      source = pixel;
      inFront++;
    }
  }
  return inFront >= 3 ? source : here;
}

void main() {
  ivec2 here = ivec2(gl_FragCoord.xy), source = here;
  if (fillsPinholes) source = filled(here);
  else if (lineWidth > 1) source = widened(here);
  source = clamp(source, ivec2(0), ivec2(screen) - 1);
  float z = nearness(source);
  if (z == FAR) {
    shown = vec4(background * (1.25 - 0.7 * length(gl_FragCoord.xy / screen - 0.5)), 1.0);
    return;
  }
  float dark = 0.0;
  if (shading > 0.0) {
    dark = 0.9 * occlusion(here, z, 1.4 * pixelRatio, 0.0)
      + 0.7 * occlusion(here, z, 5.0 * pixelRatio, 0.52);
  }
  shown = vec4(texelFetch(picture, source, 0).rgb * exp(shading * (0.14 - dark)), 1.0);
}`;
