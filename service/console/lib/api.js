// Requests to the service. With keys on, the browser adds the key that it was given for the page.

import { sentence } from "./text.js";

const PATIENCE_MS = { GET: 70_000, other: 100_000 };
const KEY_HINTS = {
  401: "Reload the page, and enter a valid key as the password.",
  403: "Ask an administrator for a key that allows it.",
};

/** `status` is 0 if there was no answer. */
class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

let clockError = 0;

/** The service's time, since this computer's clock may be wrong. */
export const now = () => Date.now() + clockError;

/** Tags a template, so that each name stays one segment: path`v1/units/${unit}`. */
export const path = (texts, ...names) => String.raw({ raw: texts }, ...names.map(encodeURIComponent));

export function queryString(query) {
  const text = new URLSearchParams(
    Object.entries(query).filter(([, value]) => value || value === 0),
  ).toString();
  return text && `?${text}`;
}

// Without a prototype, a tag called "constructor" is a key like any other.
const plain = (_key, value) => (value?.constructor === Object ? Object.setPrototypeOf(value, null) : value);

async function request(method, route, query, body, signal) {
  const timeout = AbortSignal.timeout(PATIENCE_MS[method] ?? PATIENCE_MS.other);
  let answer, text;
  try {
    answer = await fetch(new URL(route + queryString(query), location.origin + location.pathname), {
      method,
      cache: "no-store",
      signal: signal ? AbortSignal.any([signal, timeout]) : timeout,
      ...(body && { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } }),
    });
    text = await answer.text();
  } catch {
    signal?.throwIfAborted();
    const unknown = method === "GET" ? "" : " Whether it carried out the request is not known.";
    throw new ApiError(0, `The service cannot be reached.${unknown}`);
  }
  const skew = Date.parse(answer.headers.get("Date")) - Date.now();
  if (Number.isFinite(skew)) clockError = Math.abs(skew) > 5000 ? skew : 0;
  const content = /json/.test(answer.headers.get("Content-Type")) ? JSON.parse(text, plain) : null;
  if (answer.ok && content) return content;
  const detail = content?.detail?.replace(/^Authorization: /, "") ?? `the answer was HTTP ${answer.status}`;
  throw new ApiError(answer.status, [sentence(detail), KEY_HINTS[answer.status]].filter(Boolean).join(" "));
}

export const get = (route, query = {}, signal = undefined) => request("GET", route, query, undefined, signal);
export const send = (method, route, body, query = {}) => request(method, route, query, body);

const versions = new Map();

/** A model version with its spec, summary and signature. A version never changes, so it is read once. */
export function modelVersion({ model, version }) {
  const route = path`v1/models/${model}/versions/${version}`;
  if (!versions.has(route)) {
    versions.set(route, get(route));
    versions.get(route).catch(() => versions.delete(route));
  }
  return versions.get(route);
}
