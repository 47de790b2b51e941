import { serve } from "../apart";
import { works } from "./works";
import type { Setting } from "./works";

serve((setting: Setting & { work: keyof typeof works }) => works[setting.work](setting));
