// Light, dark, or as the system has it.

import { find, setText } from "./dom.js";

const THEMES = ["auto", "light", "dark"];
const STORAGE_KEY = "mayfly-theme";

/**
 * A browser may forbid storage. Then the choice lasts as long as the page.
 * @template T
 * @param {(storage: Storage) => T} use
 */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

export function startTheme() {
  let theme = withStorage((storage) => storage.getItem(STORAGE_KEY)) ?? "auto";
  const apply = () => {
    document.documentElement.dataset.theme = theme;
    setText("theme", `Theme: ${theme}`);
  };
  find("theme", HTMLElement).addEventListener("click", () => {
    theme = THEMES[THEMES.indexOf(theme) + 1] ?? "auto";
    withStorage((storage) => storage.setItem(STORAGE_KEY, theme));
    apply();
  });
  apply();
}
