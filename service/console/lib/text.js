// The service's messages as sentences.

export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** A first word that may be a name, such as that of a field, keeps its case. */
export const sentence = (text) => (/[.?!]$/.test(text) ? text : `${text}.`).replace(/^[a-z]+ /, capitalized);
