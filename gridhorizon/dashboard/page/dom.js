// Building the page's elements. Text only ever goes in as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

export const badge = (tone, text) => element("span", { class: "badge", "data-tone": tone }, text);

/** A click on it is caught at the document, and makes these changes to the user's choices. */
export const link = (changes, text) =>
  element("button", { class: "link", "data-choice": JSON.stringify(changes) }, text);

export const tableRow = (...cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));

/** Touches only what differs, so that focus, selection and a click under way survive an update. */
export function show(parent, ...children) {
  const wanted = element("div", {}, ...children);
  patch(parent, wanted);
}

function patch(parent, wanted) {
  const old = [...parent.childNodes];
  const fresh = [...wanted.childNodes];
  fresh.forEach((node, at) => {
    if (!old[at]) parent.append(node);
    else if (old[at].isEqualNode(node)) return;
    else if (old[at].cloneNode().isEqualNode(node.cloneNode())) patch(old[at], node);
    else old[at].replaceWith(node);
  });
  for (const node of old.slice(fresh.length)) node.remove();
}

export const darkMode = matchMedia("(prefers-color-scheme: dark)");

export function themeColours() {
  const style = getComputedStyle(document.body);
  const names = [
    "panel",
    "edge",
    "text",
    "muted",
    "accent",
    "band",
    "line",
    "tie",
    "rim",
    "bad",
    "island",
    "dead",
    "arrow",
    "warn-mark",
  ];
  const colours = names.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]);
  return { ...Object.fromEntries(colours), font: style.fontFamily, dark: darkMode.matches };
}
