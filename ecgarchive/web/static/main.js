import { readAddress } from "./address.js";
import { get } from "./api.js";
import { connectControls } from "./controls.js";
import { reporting } from "./page.js";
import { startSearch } from "./search.js";
import { Viewer } from "./viewer.js";

reporting(async () => {
  const viewer = new Viewer(await get("status"));
  connectControls(viewer);
  window.onhashchange = reporting(() => viewer.open(readAddress()));
  await Promise.all([window.onhashchange(), startSearch()]);
})();
