// Building the page's elements. Text only ever goes in as text nodes, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children.filter((child) => child || child === 0));
  return made;
}

export const badge = (tone, text) => element("span", { class: "badge", "data-tone": tone }, text);

/** A click on it is caught at the document, and shows the bus. */
export const busLink = (number, text) => element("button", { class: "link", "data-bus": number }, text);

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
    else if (old[at].cloneNode().isEqualNode(node.cloneNode())) patch(old[at], node);
    else old[at].replaceWith(node);
  });
  for (const node of old.slice(fresh.length)) node.remove();
}

export const counted = (count, one, many = `${one}s`) =>
  `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

export const utc = (seconds) =>
  new Date(seconds * 1000)
    .toISOString()
    .split("T")
    .map((part, at) => (at ? part.slice(0, 8) : part));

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
    "warn-mark",
  ];
  const colours = names.map((name) => [name, style.getPropertyValue(`--${name}`).trim()]);
  return { ...Object.fromEntries(colours), font: style.fontFamily, dark: darkMode.matches };
}
